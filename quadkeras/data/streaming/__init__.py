"""Runs that stay in their files or in Dask, and passes over them a strip at a time.

From the disk upwards:

- `stores`: a `Store` reads a box of values from an array in a file.
- `plans`: a `Source` is a matrix of times by states, and a `View` is some of its rows and columns.
  Neither reads anything. They give a *plan*, a nested call that any process can carry out later.
- `fields`: the sources for stores, for Dask arrays and for matrices side by side.
- `passes`: cuts runs into *strips* of whole rows or whole columns, and runs a plan for each.
- `lazy`: `Lazy` is the view that users meet, and behaves like an array.
"""
