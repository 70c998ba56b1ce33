"""Make a VNF's command a script for `sh -e` that fails if any of its lines does.

`sh -e` alone overlooks a failure on the left of `&&`, and one in the background. Either would leave a
firewall running without its rules.
"""

import re
import subprocess
from collections.abc import Iterator

CHECK = """
stringer_jobs= stringer_newest=;
stringer_check() {
    local status=$? IFS=' ' job running=;
    [ "${!:-}" = "$stringer_newest" ] || stringer_jobs="$stringer_jobs $!" stringer_newest=$!;
    [ "$1" != none ] || stringer_jobs=;
    for job in $stringer_jobs; do
        if [ "$1" = ended ] && kill -0 $job 2>/dev/null; then running="$running $job"; else wait $job; fi;
    done;
    stringer_jobs=$running;
    return $status;
};
"""
"""Fails if the line before did, or a job. It is told which jobs to wait for: `none`, `ended` or `all`."""
BACKGROUND = re.compile(r"(?<![&<>])&(?!&)")
MINDS_JOBS = re.compile(r"^(?!\s*(#|wait\s*\Z)).*\b(wait|kill)\b", re.MULTILINE)


def strict(script: str) -> str:
    """The checks go at the starts of lines, so that the shell's messages keep their line numbers."""
    if "&" not in script:
        return script
    statements = list(_statements(script))
    # A job can be waited for only once, and one that is killed has not failed.
    minded = max((index + 1 for index, text in enumerate(statements) if MINDS_JOBS.search(text)), default=0)
    result = " ".join(CHECK.split())
    for index, statement in enumerate(statements):
        # A bare `wait` would hide how the jobs ended.
        jobs = "none" if index <= minded else "all" if statement.strip() == "wait" else "ended"
        result += f"stringer_check {jobs}; {statement}"
    if BACKGROUND.search("".join(statements[minded:])):
        result += "\nstringer_check ended"  # the supervisor inherits the others
    return result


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
