"""The tensor network information filter. Start reading at `step.py`."""
