"""The release, and a digest that tells two checkouts of one release apart."""

import hashlib
from pathlib import Path

__version__ = "0.3.0"

# Taken at import, so that it is of the code that runs even if the files change later.
_folder = Path(__file__).parent
_files = sorted(_folder.rglob("*.py"), key=lambda file: file.relative_to(_folder).parts)
_text = b"".join(file.read_bytes() for file in _files).replace(b"\r\n", b"\n")
CODE_DIGEST = hashlib.sha256(_text).hexdigest()[:10]
del _text
