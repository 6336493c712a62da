apiVersion: v1
kind: Service
metadata:
  name: iamgate
  labels:
    app.kubernetes.io/name: iamgate
spec:
  selector:
    app.kubernetes.io/name: iamgate
  ports:
    # Istio takes the protocol from a port's name.
    - name: grpc
      port: 9191
      targetPort: grpc
    - name: http-admin
      port: 9192
      targetPort: http-admin
    - name: http2-api
      port: 9193
      targetPort: http2-api
