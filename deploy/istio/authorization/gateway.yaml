apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: iamgate
  namespace: istio-system
spec:
  # These are the labels of istioctl's gateway. A selector that matches no pod guards nothing, so
  # compare it with `kubectl get pods --show-labels`.
  selector:
    matchLabels:
      istio: ingressgateway
  action: CUSTOM
  provider:
    name: iamgate-gateway
  # One empty rule matches everything. What no rule matches goes through unchecked.
  rules:
    - {}
