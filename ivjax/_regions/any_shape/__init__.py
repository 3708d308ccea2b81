"""Invariant tests whose acceptance region may have any shape.

One method gives their critical values, p-values and power. Given tau = |T|, the space of S is swept by lines. Along
each line the places where the statistic crosses its thresholds are solved for, so the density can be integrated
between them with no discontinuity in the way. The integral across the lines is adaptive. In reading order:

    lines             the coordinates, and the density in them
    shape             what a statistic and its tails must supply
    line_search       the maximum within a bracket on every line at once
    crossings         where the statistic crosses its thresholds; the one costly program that depends on the statistic
    null_tails        the null probability of each tail, and its moment E[z; tail]
    rough_quantiles   starting values
    tail_split        how an unbiased test shares alpha between its tails
    critical_values   the thresholds at a given level
    p_values          the level at a given threshold
    rules             all of this as an `InvariantRule`

Power is in `_engines/shapes.py`.
"""
