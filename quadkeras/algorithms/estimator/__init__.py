"""The one second-order estimator: Gauss–Newton steps on windows, through `model.fit`."""
