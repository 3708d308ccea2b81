"""The calls behind the half-finished checkpoints in reference/. Each takes the checkpoint's path."""

import ivjax as iv

POLAR, NATIVE = iv.Design.polar(5, 9, [0.3, 1.2]), iv.Design.native(5, 5, [-0.4, 0.3], rho=0.5)
HAC = iv.Design.moreira(2, 10, [-0.5, 0.5], kronecker=False)
MINE = iv.WAP(iv.Weight.points([4, 16], [1.4, 0.5], mass=[2, 1]), name="mine")
BLEND = iv.Conditional(lambda q_s, q_st, q_t: q_s + 2 * q_st**2 / q_t, name="blend")
RUNS = {
    "invariant": lambda path: iv.power(MINE, POLAR, method="simulation", draws=1_500_000, seed=1, checkpoint=path),
    "t": lambda path: iv.power("t-2SLS", NATIVE, draws=1_500_000, seed=2, checkpoint=path),
    "su": lambda path: iv.power("MM2-SU", HAC, draws=48, seed=3, checkpoint=path),
    "mixed": lambda path: iv.power(["CLR", BLEND, "MM1", iv.PStar("P*B")], NATIVE, draws=40, checkpoint=path),
}
