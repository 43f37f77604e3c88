"""A grid search on a Dask cluster, through joblib. Needs: pip install "dask[distributed]" """

import joblib
from dask.distributed import Client, LocalCluster
from sklearn.datasets import make_friedman1
from sklearn.model_selection import GridSearchCV

from tnkalman.estimators import TensorGPRegressor

if __name__ == "__main__":
    X, y = make_friedman1(600, n_features=5, noise=0.5, random_state=0)
    grid = {"mean_rank": [1, 8], "sqrt_rank": [1, 3]}
    search = GridSearchCV(TensorGPRegressor(warmup=150), grid, cv=2, n_jobs=-1)

    # For a real cluster, give Client its scheduler's address instead.
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local) as client, joblib.parallel_config(backend="dask"):
        search.fit(X, y)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    print(f"best {search.best_params_}, R^2 {search.best_score_:.3f}")
    print(f"the workers ran {sum(tasks.values())} tasks")
