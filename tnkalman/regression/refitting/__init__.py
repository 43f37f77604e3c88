"""When and how the regressor is fitted again. Start reading at `refit.py`."""
