"""Commented setup files. The first sentence of each says what it is."""

from pathlib import Path

from simpiv.core.errors import InputError

DEFAULT = "vortex"
_FOLDER = Path(__file__).parent


def examples() -> dict[str, str]:
    """Each example's name and description."""
    files = sorted(_FOLDER.glob("*.toml"))
    openings = (
        file.read_text(encoding="utf-8").replace("\n# ", " ").split("\n")[0] for file in files
    )
    return {
        file.stem: opening.removeprefix("# ").split(". ")[0].rstrip(".")
        for file, opening in zip(files, openings, strict=True)
    }


def example_path(name: str = DEFAULT) -> Path:
    """Where a shipped example is."""
    if name not in examples():
        raise InputError(f"There is no example {name!r:.40}. Choose from {', '.join(examples())}.")
    return _FOLDER / f"{name}.toml"
