"""The likelihood of a model and its noise, from the innovations of an extended Kalman filter."""
