"""Run by every Python process that the tests start, since this folder is on their PYTHONPATH.

Importing and compiling make millions of objects that last, and the garbage collector would spend
a third of a short process's life looking through them, again and again and once more at the end.
"""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
