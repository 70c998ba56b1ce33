"""Let Ryu 4.34 import on a current eventlet. `scripts/setup` loads this into `.venv` by a .pth file.

`ryu.app.wsgi` imports `eventlet.wsgi.ALREADY_HANDLED`, which eventlet has dropped. The name is defined just
before that module loads, so no other program in the environment pays for importing eventlet.
"""

import sys


class _DefineAlreadyHandled:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "ryu.app.wsgi":
            import eventlet.wsgi

            vars(eventlet.wsgi).setdefault("ALREADY_HANDLED", object())


sys.meta_path.insert(0, _DefineAlreadyHandled)
