"""All handling of jaxprs and tracers. No other folder uses JAX's inner interfaces."""
