"""The regressor's defaults on public tables, beside its own parts and other models."""

import public_data
from measure import publish, scored, seconds
from parts import nearest_rows_alone, train_alone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from tnkalman.estimators import TensorGPRegressor

TABLES = "airfoil", "concrete", "energy", "kin8nm", "pol", "kin40k"


def row_for(name: str) -> list:
    X, y, X_test, y_test = public_data.table(name)
    model = TensorGPRegressor()
    trees = HistGradientBoostingRegressor(max_iter=500, early_stopping=False)
    ours, theirs = seconds(lambda: model.fit(X, y)), seconds(lambda: trees.fit(X, y))
    means = nearest_rows_alone(model, X_test), train_alone(model, X_test)
    means += trees.predict(X_test), LinearRegression().fit(X, y).predict(X_test)
    return [
        name,
        f"{len(X):,} x {X.shape[1]}",
        scored(y_test, *model.predict(X_test, return_std=True, include_noise=True)),
        *("-" if mean is None else scored(y_test, mean) for mean in means),
        f"{ours:.1f} s, {ours / theirs:.1f}",
    ]


def main() -> None:
    header = "Data", "Rows x D", "Regressor", "Nearest rows alone", "Train alone"
    header += "500 boosted trees", "Linear", "Its fit, and over the trees'"
    publish("accuracy.md", "tables", header, map(row_for, TABLES))
