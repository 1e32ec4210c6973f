"""Cross-validation: splitters, one held-out predictor and one paired test.

The search's model selection, the stages, the calibration and `backtest` all use these.
"""
