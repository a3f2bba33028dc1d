"""Sequential quadratic programming on finite differences, for constraints and for least squares."""
