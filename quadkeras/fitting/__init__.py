"""The numerical parts of the algorithms, in NumPy. Nothing here is public.

Everything works on scaled data and on a class's `Constraints`, never on its name.
"""
