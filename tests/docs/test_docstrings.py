"""The docstrings of `Solution` keep up with its signatures."""

import inspect

import quadkeras as qk


def test_every_member_of_solution_says_what_it_takes_and_returns(script):
    reference = script("reference")
    members = script("surface").members(qk.Solution)
    del members["model"]  # an attribute, which the class describes
    for name, member in members.items():
        assert reference.summary(member), name
        if callable(member):
            signature = inspect.signature(member)
            arguments = list(signature.parameters)[1:]
            assert list(reference.described(member, "Args")) == arguments, name
            gives_a_value = signature.return_annotation is not None
            assert bool(reference.returned(member)) == gives_a_value, name
