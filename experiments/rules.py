"""The worst size of the usual rules with one instrument, and the power of each once it is made valid."""

import jax.numpy as jnp
import numpy as np
from common import Output, parser, total

import ivjax as iv

CRITICAL, RHO = 1.959964**2, 0.8


def t_and_f(d, cutoff):
    return (d.t_ratio**2 > CRITICAL) & (d.f > cutoff)


def larger_t_and_f(d, critical):
    return (jnp.abs(d.t_ratio) > critical) & (d.f > 10)


def t_or_ar(d, critical):
    return jnp.where(d.f > 10, jnp.abs(d.t_ratio) > critical, d.rejects("AR"))


def t_test(d):
    return d.t_ratio**2 > CRITICAL


# With what `corrected` changes in each.
CORRECTED = {
    "The cut-off for F": iv.Rule(t_and_f, 10, name="t and F > c"),
    "The critical value of t": iv.Rule(larger_t_and_f, 1.959964, name="t > c and F > 10"),
}
OTHERS = [
    iv.Rule(t_test, name="t"),
    iv.Rule(t_or_ar, 1.959964, name="t if F > 10, else AR"),
    iv.Rule(t_test, given=lambda d: d.f > 10, name="t, reported only if F > 10"),
    iv.Rule(lambda d: d.rejects("AR"), given=lambda d: d.f > 10, name="AR, reported only if F > 10"),
]


def main() -> None:
    output = Output(parser(__doc__).parse_args().out)
    rules = [OTHERS[0], CORRECTED["The cut-off for F"], *OTHERS[1:]]
    worst, moderate = (iv.size(rules, 1, rho=(-limit, limit)) for limit in (1, 0.5))
    rows = [
        {"Rule": each.curve.replace("> c", "> 10"), "Worst size": f"{each.size:.3f}", "At λ": f"{each.lam:.3g}"}
        | {"At \\|ρ\\|": f"{abs(each.rho):.2f}", "With \\|ρ\\| ≤ 0.5": f"{other:.3f}"}
        for each, other in zip(worst.itertuples(), moderate["size"], strict=True)
    ]
    output.table(
        "rule_sizes", rows, f"The largest standard error is {max(worst.error.max(), moderate.error.max()):.0e}."
    )
    null = iv.Design.native(1, np.linspace(0, 6, 25) ** 2, 0, rho=np.linspace(0, 0.99, 21))
    shown = [iv.Rule(t_and_f, 10, name="t and F > 10"), OTHERS[1]]
    output.figure("rule_sizes", iv.power(shown, null, tolerance=3e-4).plot())

    valid = [rule.corrected(1) for rule in CORRECTED.values()]
    designs = [iv.Design.native(1, lam, np.linspace(-6, 6, 37) / np.sqrt(lam), rho=RHO) for lam in (9, 36, 144)]
    curves = total([iv.envelope(design) + iv.power([*valid, "tF", "AR"], design, tolerance=3e-4) for design in designs])
    output.figure("rule_power", curves.plot(scaled=True))
    gaps = curves.shortfall()
    changes = {rule.name: f"{what}, to {rule.params:.3g}" for what, rule in zip(CORRECTED, valid, strict=True)}
    rows = [
        {"Test": name, "Made valid by raising": changes.get(name, ""), "Worst shortfall": f"{gap.worst:.2f}"}
        | {"Mean shortfall": f"{gap['mean']:.2f}"}
        for name, gap in gaps.iterrows()
    ]
    output.table("rule_power", rows)


if __name__ == "__main__":
    main()
