/** A payload is {"title", "body", "url"}, or plain text, or absent. */
function readMessage(data) {
  try {
    const message = data.json();
    if (message.title) return message;
  } catch {
    // Not JSON.
  }
  return { title: data?.text() || 'Something is new' };
}

// Every push must show a notification, or browsers end the subscription.
self.addEventListener('push', (event) => {
  const { title, body, url = '/' } = readMessage(event.data);
  event.waitUntil(self.registration.showNotification(title, { body, data: { url } }));
});

self.addEventListener('notificationclick', (event) => {
  event.notification.close();
  event.waitUntil(self.clients.openWindow(event.notification.data.url));
});
