# The admin port has no authentication, and is left out.
apiVersion: v1
kind: Service
metadata:
  name: ringway
spec:
  selector: {app.kubernetes.io/name: ringway}
  ports:
    - {name: http, port: 80, targetPort: http}
