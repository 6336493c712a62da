apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: iamgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: iamgate
