"""The progress bar of a long run."""

import sys
import warnings
from typing import Any

from tqdm import TqdmWarning

# In a notebook without ipywidgets, tqdm would warn at `import dsim`. Its plain bar serves there.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(progress: bool | None, **options: Any) -> Any:
    """A tqdm bar that shows always, never, or with `None` once the run has taken a while."""
    return tqdm(
        disable=progress is False,
        delay=0 if progress else _QUIET_SECONDS,
        mininterval=0.2 if sys.stderr and sys.stderr.isatty() else 1.0,
        leave=False,
        **options,
    )
