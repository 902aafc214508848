"""All handling of jaxprs: tracing, reading and rewriting them."""
