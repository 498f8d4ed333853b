"""While diffusers loads a model, it swaps parts of PyTorch for the whole process.

Two loads at once put back each other's swaps, and a network that is built meanwhile gets no
first weights. So whatever loads through diffusers, or builds a network to train, holds this lock.
"""

import threading

BUILDING = threading.RLock()
