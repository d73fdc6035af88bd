"""The Python client. It imports none of the server's packages, and only `dispatch` imports the library and NumPy.

Everything is written once, as coroutines, because only they can be stopped at a deadline wherever they are waiting.
The blocking classes run them on a background thread.
"""
