"""The data in a written report."""

import json
from pathlib import Path


def read_payload(path):
    page = Path(path).read_text(encoding="utf-8").split('<script id="data" type="application/json">')[1]
    return json.loads(page.split("</script>")[0])
