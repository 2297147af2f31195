"""A problem with one more term than the quadratic ones: the cube of the first state."""

import quadkeras as qk


class CubicProblem(qk.Problem):
    _extra_terms = ((0, 0, 0),)
