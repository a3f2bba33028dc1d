"""The gRPC face of the stored studies."""
