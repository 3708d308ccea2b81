"""Files, columns, formulas, the sample and its reduced form. Nothing here knows a test."""
