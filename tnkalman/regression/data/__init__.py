"""The regressor's rows: their times, their encoding, outliers and repeats."""
