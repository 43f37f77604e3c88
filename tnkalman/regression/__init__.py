"""The regressor's model:

    prediction = linear trend + smoothed train on learnt axes + exact GP on the nearest kept rows

`learner.py` takes rows in, and `predictor.py` answers. docs/architecture.md follows one row.
"""
