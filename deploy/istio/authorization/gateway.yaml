apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: iamgate
  namespace: istio-system
spec:
  selector:
    matchLabels:
      istio: ingressgateway
  action: CUSTOM
  provider:
    name: iamgate-gateway
  # One empty rule matches everything. What no rule matches goes through unchecked.
  rules:
    - {}
