apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: iamgate-portal
  namespace: hr
spec:
  selector:
    matchLabels:
      app: portal
  action: CUSTOM
  provider:
    name: iamgate-sidecar
  # One empty rule matches everything. What no rule matches goes through unchecked.
  rules:
    - {}
