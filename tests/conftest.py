import gc
import os

from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)  # as the command does; the default slows long simulations
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
