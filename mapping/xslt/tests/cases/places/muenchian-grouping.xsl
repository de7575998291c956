<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:key name="city" match="place" use="@city"/>
  <xsl:template match="/">
    <cities>
      <xsl:for-each select="//place[generate-id() = generate-id(key('city', @city)[1])]">
        <xsl:sort select="@city"/>
        <city name="{@city}" visits="{sum(key('city', @city)/visits)}">
          <xsl:copy-of select="key('city', @city)/name"/>
        </city>
      </xsl:for-each>
    </cities>
  </xsl:template>
</xsl:stylesheet>
