"""Options for the tests' JVMs."""

SHORT_RUN = (
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC -Xms1g -XX:MetaspaceSize=512m "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
)
"""For a JVM that sees only tiny data, and would spend its time compiling, collecting and checking Spark's classes."""
