"""Redraw docs/images/report.png, the README's picture of `thinwire report`.

The data is the tutorial's made-up sales logs. Needs Chromium, and Pillow (from `make bench-setup`).
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent.parent / "docs"
PICTURE = DOCS / "images/report.png"
WINDOW = "1000,1630"  # pixels: the page down to the end of the largest entries
COLOURS = 128  # a palette keeps the file small, and the page has few colours


def write_report(folder: Path) -> Path:
    def python(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True)

    tutorial = (DOCS / "guide/tutorial.md").read_text("utf-8")
    write_logs = re.findall(r"```python\n(.*?)```", tutorial, re.S)[0]
    python("-c", write_logs)
    logs = sorted(log.name for log in folder.glob("*.csv"))
    reading = ["--long", "customer,product,quantity"]
    flags = "-k 3 --angle 1 --partition sum --out tastes.npz"
    python("-m", "thinwire", "pca", *logs, *reading, *flags.split())
    python("-m", "thinwire", "report", "tastes.npz", *logs, *reading, "--top", "6")
    return folder / "tastes.html"


def photograph(browser: str, page: Path) -> Path:
    screenshot = page.with_suffix(".png")
    flags = [
        "--headless",
        "--hide-scrollbars",
        "--disable-background-networking",
        f"--user-data-dir={page.parent / 'profile'}",
        f"--window-size={WINDOW}",
        f"--screenshot={screenshot}",
    ]
    user = None
    if os.geteuid() == 0:  # Chromium's sandbox needs an unprivileged user
        user = "nobody"
        shutil.chown(page.parent, user)
    home = {**os.environ, "HOME": str(page.parent)}
    subprocess.run([browser, *flags, page.as_uri()], check=True, user=user, env=home)
    return screenshot


def main() -> None:
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        raise SystemExit("Chromium is not on the PATH.")
    with tempfile.TemporaryDirectory() as folder:
        page = write_report(Path(folder))
        with Image.open(photograph(browser, page)) as screenshot:
            screenshot.convert("RGB").quantize(COLOURS).save(PICTURE, optimize=True)
    print(f"Wrote {PICTURE}, {PICTURE.stat().st_size:,} bytes.")


if __name__ == "__main__":
    main()
