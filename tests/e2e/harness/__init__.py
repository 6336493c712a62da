"""What the end-to-end tests stand on: iamgate, Envoy, an issuer and back ends, all on loopback."""
