apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: iamgate-istiod
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: iamgate
  policyTypes: [Egress]
  egress:
    # The sidecar gets its configuration and certificate from istiod.
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: istio-system
      ports:
        - port: 15012
