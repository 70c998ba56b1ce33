"""Make a VNF's command a script for `sh -e` that fails if any of its lines does.

`sh -e` alone overlooks a failure on the left of `&&`, and one in the background. Either would leave a
firewall running without its rules.
"""

import re
import subprocess
from collections.abc import Iterator

CHECK_LAST = "(exit $?); "
NOTE_JOB = 'stringer_jobs="$stringer_jobs $!"; '
CHECK_JOBS = "for job in $stringer_jobs; do kill -0 $job 2>/dev/null || wait $job; done"
"""For those that have ended already. The supervisor inherits the others."""
BACKGROUND = r"(?<![&<>])&(?!&)"


def strict(script: str) -> str:
    """The checks go at the starts of lines, so that the shell's messages keep their line numbers."""
    if "&" not in script:
        return script
    minds_its_jobs = re.search(r"\b(wait|kill)\b", script)
    result = check = ""
    for statement in _statements(script):
        result += check + statement
        in_background = re.search(BACKGROUND, statement) and not minds_its_jobs
        check = CHECK_LAST + NOTE_JOB if in_background else CHECK_LAST
    return result + check + CHECK_JOBS if NOTE_JOB in result + check else result


def _statements(script: str) -> Iterator[str]:
    """Lines, joined while a quotation, a loop or the like is open. The shell itself is asked about that."""
    pending = ""
    for line in script.split("\n"):
        pending += line + "\n"
        if not subprocess.run(["sh", "-nc", f"{{ :\n{pending}}}"], capture_output=True).returncode:
            yield pending
            pending = ""
    if pending:
        yield pending
