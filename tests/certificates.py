import subprocess


def make_certificates(folder):
    """A new authority, and a key and certificate for 127.0.0.1 that it has signed."""
    folder.mkdir()
    new_key = "openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    for options in (
        f"-subj /CN={folder.name} -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign",
        "-subj /CN=127.0.0.1 -keyout key.pem -out certificate.pem -CA ca.pem -CAkey ca.key"
        " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ):
        subprocess.run(f"{new_key} {options}".split(), cwd=folder, check=True, capture_output=True)
    return {part: folder / f"{part}.pem" for part in ("certificate", "key", "ca")}
