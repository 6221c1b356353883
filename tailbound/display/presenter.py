"""The models' presenter. Every `import tailbound` loads it, so each view is imported on use."""

import os
from pathlib import Path
from typing import Any


class Display:
    def text(self, answer: object) -> str:
        from tailbound.display.terminal import as_text

        return as_text(answer)

    def html(self, answer: object) -> str:
        from tailbound.display.html import as_fragment

        return as_fragment(answer)

    def figure(self, answer: object) -> Any:
        from tailbound.display.figures import figure_of

        return figure_of(answer)

    def frame(self, answer: object, part: str | None = None) -> Any:
        from tailbound.display.records import records_of, to_frame

        return to_frame(records_of(answer, part))

    def save(self, answer: Any, path: str | os.PathLike[str]) -> None:
        from tailbound.display.files import save

        save(answer, file := Path(path), file.stem)
