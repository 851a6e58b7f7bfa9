import time

__version__ = "0.4.0"
IMPORTED_AT = time.time()  # a source file that is newer may not be the one that was loaded
