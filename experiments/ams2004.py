"""Figures 1-6 of Andrews, Moreira and Stock (2004), at rho = 0.95."""

from typing import Any

import numpy as np
from common import Output, local_designs, parser, power_of, total

import ivjax as iv

RHO, STRENGTHS = 0.95, (5, 20)


def point_optimal(beta: float, lam: float, symmetric: bool, name: str) -> iv.WAP:
    return iv.WAP(iv.Weight.from_design(iv.Design.native(5, lam, beta, rho=RHO), symmetric=symmetric), name=name)


def tangent_tests(design: iv.Design) -> list:
    """One-sided tests that touch the envelope where it first reaches 0.25, 0.5 and 0.75, and the most distant."""
    frame = iv.envelope(design, "one-sided").to_frame()
    rising = frame[: np.argmax(frame.power > 0.75) + 1]
    betas = {f"tangent at {power}": np.interp(power, rising.power, rising.beta) for power in (0.25, 0.5, 0.75)}
    # This test depends on beta alone, so a small lam keeps the most distant point in range.
    return [point_optimal(beta, frame.lam[0], False, name) for name, beta in betas.items()] + [
        point_optimal(1e4, 1e-8, False, "most distant")
    ]


def main() -> None:
    output = Output(parser(__doc__).parse_args().out)

    def draw(number: int, designs: list[iv.Design], kinds: list[str], tests: Any = None) -> None:
        curves = []
        for design in designs:
            curves += [iv.envelope(design, kind) for kind in kinds]
            curves += [iv.power(tests(design) if callable(tests) else tests, design)] if tests else []
        output.figure(f"ams2004_{number}", total(curves).plot(scaled=True))

    positive, both = local_designs(5, STRENGTHS, RHO, low=0), local_designs(5, STRENGTHS, RHO)
    draw(1, positive, ["one-sided", "nonsimilar-one-sided"], ["CLR1"])
    draw(2, positive, ["one-sided"], lambda design: ["LM1", *tangent_tests(design)])
    draw(3, both, ["similar", "LU", "nonsimilar"])
    draw(4, both, ["similar"], [point_optimal(beta, 5, True, f"POIS2({beta}, 5)") for beta in (0.8, 1.45)])
    draw(5, both, ["similar"], ["CLR", "LM", "AR", "P*2004"])
    draw(
        6,
        local_designs(2, STRENGTHS, RHO) + local_designs(10, STRENGTHS, RHO),
        ["similar"],
        ["CLR", "LM", "AR", "P*2004"],
    )

    def gap(above: str, below: str) -> str:
        gaps = [power_of(iv.envelope(d, above))[-len(d) :] - power_of(iv.envelope(d, below)) for d in both]
        return f"{np.max(gaps):.1e}"

    pairs = ("LU", "similar"), ("nonsimilar", "similar"), ("nonsimilar-one-sided", "one-sided")
    output.table("ams2004_gaps", [{"Envelope": a, "Exceeds": b, "By at most": gap(a, b)} for a, b in pairs])
    envelopes = {k: power_of(iv.envelope(iv.Design.native(k, 5, 1.12, rho=RHO))).item() for k in (2, 5, 10)}
    output.table("irrelevant", [{"λ": 5, "β": 1.12} | {f"k = {k}": f"{power:.2f}" for k, power in envelopes.items()}])


if __name__ == "__main__":
    main()
