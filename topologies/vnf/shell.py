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
QUOTED = r"""'[^']*'|"(?:\\.|[^"\\])*"|\\.|\s#.*"""
LAST_COMMAND = re.compile(r"(?:\A|;|&&)\s*(?P<program>[\w./'+-]+)(?:[ \t](?:[^;&|()`<\n]|>&)*)?\Z")
NEEDS_SHELL = re.compile(r"\b(trap|eval|source)\b|(^|[;&])\s*\.\s|\(\s*\)|<<", re.MULTILINE)
"""A trap, a function or a here-document, or text from elsewhere that may hold one."""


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


def exec_last_command(script: str) -> str:
    """Let a plain last command replace the shell, as `bash -c` does and Debian's `sh` does not.

    With the shell gone, the launcher can see that no more set-up follows.
    """
    script = script.rstrip()
    if BACKGROUND.search(script) or NEEDS_SHELL.search(script):
        return script
    *earlier, last = _statements(script)
    last = last.removesuffix("\n")
    # Quoted text is blanked out with filler of the same length, so that positions stay.
    plain = re.sub(QUOTED, _filler, last.replace("\\\n", "  "))
    if not (found := LAST_COMMAND.search(plain)) or _is_shell_word(found["program"]):
        return script
    if not _is_complete(last[: found.start()]):
        return script
    position = found.start("program")
    return "".join(earlier) + f"{last[:position]}exec {last[position:]}"


def _filler(quoted: re.Match[str]) -> str:
    is_comment = quoted[0][0].isspace()
    return (" " if is_comment else "'") * len(quoted[0])


def _is_shell_word(word: str) -> bool:
    """Whether it is a keyword or a built-in, which `exec` cannot run. A quoted word may be one."""
    asked = subprocess.run(["sh", "-c", 'command -v -- "$0"', word], capture_output=True, text=True)
    return "/" not in word and ("'" in word or asked.stdout.strip() == word)


def _statements(script: str) -> Iterator[str]:
    """Lines, joined while a quotation, a loop or the like is open."""
    pending = ""
    for line in script.split("\n"):
        pending += line + "\n"
        if _is_complete(pending):
            yield pending
            pending = ""
    if pending:
        yield pending


def _is_complete(text: str) -> bool:
    """The shell itself is asked whether anything is left open."""
    lines = text if text.endswith("\n") else f"{text}\n"
    return not subprocess.run(["sh", "-nc", f"{{ :\n{lines}}}"], capture_output=True).returncode
