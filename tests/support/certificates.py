import subprocess

from simulator.rig.process import HOST, program


def certificate(directory, name):
    """Self-signed, so it is its own authority."""
    key, cert = directory / f"{name}.key", directory / f"{name}.pem"
    command = [program("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command += ["-keyout", key, "-out", cert, "-subj", f"/CN={name}", "-addext", f"subjectAltName=IP:{HOST},DNS:{name}"]
    subprocess.run(command, check=True, capture_output=True)
    return cert, key
