apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: iamgate-postgres
  namespace: hr
spec:
  selector:
    matchLabels:
      app: postgres
  action: CUSTOM
  provider:
    name: iamgate-sidecar
  rules:
    # The pod's port, not the Service's. Its other ports go unchecked.
    - to:
        - operation:
            ports: ["5432"]
