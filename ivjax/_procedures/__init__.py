"""Hypothesis tests: each statistic and its critical region."""
