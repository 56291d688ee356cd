"""A page with a damaged chunk draws or says so, and never hangs. FUZZ_CASES makes this longer, as in tests/fuzzing."""

import base64
import gzip
import re
from random import Random

from nht_nerfstudio import export
from tests.fuzzing.damage import CASES, damaged
from tests.samples import sample
from tests.web.pages import BARE


def test_a_damaged_chunk_is_drawn_or_refused(new_tab, tmp_path):
    """The chunk is packed anew, since gzip's checksum would stop all damage."""
    export(sample("sh"), tmp_path / "sound.html")
    html = (tmp_path / "sound.html").read_bytes()
    *_, packed = re.findall(rb'class="part"[^>]*>([^<]+)<', html)
    chunk = gzip.decompress(base64.b64decode(packed))
    page = new_tab().page
    refusals = 0
    for case in range(CASES // 3):
        file = tmp_path / f"{case % 2}.html"  # The same address would not be loaded again.
        file.write_bytes(html.replace(packed, base64.b64encode(gzip.compress(damaged(chunk, Random(case))))))
        page.goto(file.as_uri() + BARE)
        page.wait_for_function("['ready', 'error'].includes(document.body.dataset.state)", polling=10)
        if page.evaluate("document.body.dataset.state") == "error":
            assert "damaged or cut off" in page.inner_text("body"), case
            refusals += 1
    assert refusals > 0
