"""How the regressor answers. Start reading at `predictor.py`."""
