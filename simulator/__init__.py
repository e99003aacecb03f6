"""Pirates to test the tracer against: in process, through the public interface, or with real video."""
