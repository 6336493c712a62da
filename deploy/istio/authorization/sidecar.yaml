apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: iamgate-portal
  namespace: hr
spec:
  # Over HBONE a sidecar names no workload, and needs a policy with `selectBy: destination`.
  selector:
    matchLabels:
      app: portal
  action: CUSTOM
  provider:
    name: iamgate-sidecar
  # One empty rule matches everything. What no rule matches goes through unchecked.
  rules:
    - {}
