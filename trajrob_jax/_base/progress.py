"""A progress bar that shows on a terminal and in a notebook, and stays out of logs."""

import sys

from tqdm import tqdm


def progress_bar(total: int, description: str, show: bool | None) -> tqdm:
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=description, disable=not show, leave=False, dynamic_ncols=True)
