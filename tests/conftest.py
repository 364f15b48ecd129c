import gc
import os
from importlib.metadata import version

import jax
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# The tests spend most of their time compiling. With XLA_FLAGS="" they compile as users do.
QUICK = ["--xla_backend_optimization_level=1"]
if version("jaxlib").startswith("0.10."):
    QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000, 50, 100)  # tracing makes many small objects
jax.config.update("jax_num_cpu_devices", 4)
