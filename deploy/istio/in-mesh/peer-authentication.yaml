apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  name: iamgate
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: iamgate
  mtls:
    mode: STRICT
  portLevelMtls:
    # Prometheus usually scrapes from outside the mesh.
    "9192":
      mode: PERMISSIVE
