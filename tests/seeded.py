"""The settings that the stateful tests share."""

from hypothesis import HealthCheck, Phase, settings


def seeded(n_examples, n_steps):
    """The same few examples on every run. A failure is not shrunk, which would take minutes."""
    return settings(
        max_examples=n_examples,
        stateful_step_count=n_steps,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
