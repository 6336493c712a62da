apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: iamgate
  namespace: edge # the Gateway's
spec:
  # This guards HTTP and HTTPS listeners only: TCP and TLS-passthrough listeners stay open.
  # A route with a SecurityPolicy of its own loses this one, and must repeat `extAuth`.
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: edge
  # No `headersToExtAuth`: iamgate can remove only the forged headers that it is shown.
  extAuth:
    failOpen: false
    # Envoy Gateway would wait 10 s, and then answer 403 as if it were a refusal.
    timeout: 2s
    statusOnError: 503 # needs Envoy Gateway 1.8
    grpc:
      backendRefs:
        - name: iamgate
          namespace: iamgate
          port: 9191
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: security-policies
  namespace: iamgate
spec:
  from:
    - group: gateway.envoyproxy.io
      kind: SecurityPolicy
      namespace: edge
  to:
    - group: ""
      kind: Service
      name: iamgate
