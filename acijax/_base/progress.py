"""Progress bars that appear only once work has gone on for a while."""

from typing import Any


def progress_bar(label: str, unit: str, total: int | None, show: bool, initial: int = 0) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc=label, unit=unit, total=total, initial=initial, disable=not show, delay=3, leave=False
    )
